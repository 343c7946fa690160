"""The refinery paper's Kalman filter between two tags, such as a pressure and a temperature."""
