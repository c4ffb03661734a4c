"""`sheafops train`."""
