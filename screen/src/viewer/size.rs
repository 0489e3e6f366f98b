//! A terminal's size, and the sizes that are emulated.

/// A terminal's size in cells.
///
/// Anything above 512 rows or 1024 columns is emulated at that limit. Zero means unknown, taken as 24 by 80.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Size {
    pub rows: u16,
    pub cols: u16,
}

impl Size {
    pub(super) fn usable(self) -> Size {
        let limit = |length: u16, unknown, most| if length == 0 { unknown } else { length.min(most) };
        Size { rows: limit(self.rows, 24, 512), cols: limit(self.cols, 80, 1024) }
    }

    pub(super) fn covering(self, other: Size) -> Size {
        Size { rows: self.rows.max(other.rows), cols: self.cols.max(other.cols) }
    }
}
