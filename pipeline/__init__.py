"""The mathematics: frames in, results and findings out. No socket, file or clock."""
