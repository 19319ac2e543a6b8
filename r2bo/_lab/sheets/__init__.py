"""Reading and writing the tables that go to a lab and come back."""
