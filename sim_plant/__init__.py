"""Simulated plants, their faults, and their OPC UA and Modbus servers."""
