"""The problems that users construct, and the checks of their input."""
