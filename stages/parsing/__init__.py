"""Reading the cells of a user's table as numbers, dates and places, and checking its rows."""
