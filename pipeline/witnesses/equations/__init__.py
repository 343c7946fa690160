"""The witness that checks sensors against heat, component and other nonlinear balances."""
