"""The parts of the page that marss/report.py puts together."""
