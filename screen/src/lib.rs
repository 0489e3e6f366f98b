//! Follows a terminal's modes, and turns past output into a repaint.
