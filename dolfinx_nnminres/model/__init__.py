"""The equation as the user wrote it: its data, conditions and forms. It knows no method."""
