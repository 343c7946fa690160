"""The one language of balances, KPIs and conditions. Nothing in it is ever run as Python."""
