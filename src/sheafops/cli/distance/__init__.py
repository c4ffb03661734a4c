"""`sheafops distance`."""
