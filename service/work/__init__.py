"""The one work list behind the planner's page, the sheet, the exports and the morning's counts."""
