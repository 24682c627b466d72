"""The live page, and plots of reports."""
