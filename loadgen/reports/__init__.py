"""Results for people: tables, charts, pages and advice."""
