"""The program: command line, config, service loop, alarms, saved state, web page and report."""
