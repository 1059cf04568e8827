//! PostgreSQL's wire protocol and COPY formats.
