//! Runs the .slt files over a real connection.
