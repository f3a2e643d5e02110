"""The HTML report. `page.py` gathers what it shows, and fills in the three files beside it."""
