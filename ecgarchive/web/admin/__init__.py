"""The pages for admins and uploaders."""
