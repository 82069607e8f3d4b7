"""The state folder: its database, the schema of its records, and the journal."""
