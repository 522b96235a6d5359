"""Which of a later recording's units are an earlier model's cells. docs/days.md explains the method."""
