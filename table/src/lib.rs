//! The catalog, and the routing of reads and writes to storage.
