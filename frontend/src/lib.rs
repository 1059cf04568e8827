//! SQL text to checked statements, and single-table SQL to operations.
