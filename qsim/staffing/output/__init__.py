"""What a schedule shows: its tables, warnings, report and workbook."""
