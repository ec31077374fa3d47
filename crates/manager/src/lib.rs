//! The Project Manager: an HTTP server that keeps machines, files and records, and runs guests as child processes.
