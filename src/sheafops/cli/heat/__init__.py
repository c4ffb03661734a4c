"""`sheafops heat`."""
