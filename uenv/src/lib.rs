//! Reads uenv labels, repositories and views.
