"""Heat and component balances: speed, and a real boiler."""
