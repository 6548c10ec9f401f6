//! Who is alive in a House Gate cluster, and what lives where (internal).
