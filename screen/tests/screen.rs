//! What `Screen` writes, judged by the effect on a second emulator.
#![cfg(feature = "emulator")]

use avt::Terminal;
use berth_screen::{Screen, Size};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SIZE: Size = Size { rows: 6, cols: 10 };

fn terminal(size: Size, writes: &[&[u8]]) -> Terminal {
    let mut terminal = Terminal::with_scrollback(size.cols.into(), size.rows.into(), None).expect("a size");
    terminal.feed(&*String::from_utf8_lossy(&writes.concat()));
    terminal
}

fn lines(terminal: &Terminal) -> Vec<String> {
    terminal.screen().text()
}

/// All that can be seen. A blank cell shows only its background.
fn look(terminal: &Terminal) -> String {
    let cell = |cell: &avt::Cell| match cell.char() {
        _ if cell.pen().is_default() => cell.char().to_string(),
        ' ' => cell.pen().background().map_or(" ".into(), |colour| format!("<{colour:?}>")),
        ch => format!("<{ch} {:?}>", cell.pen()),
    };
    let rows = |screen: avt::Screen| -> Vec<String> {
        screen.visible_rows().map(|row| row.cells().iter().map(cell).collect()).collect()
    };
    let modes = (terminal.active_screen_kind(), terminal.cursor_key_app_mode(), terminal.bracketed_paste_mode());
    format!("{:?} {:?} {:?} {modes:?}", rows(terminal.screen()), rows(terminal.primary_screen()), terminal.cursor())
}

fn repaint(history: impl AsRef<[u8]>) -> String {
    String::from_utf8(Screen::new(SIZE).repaint(history.as_ref(), SIZE, true)).expect("whole characters")
}

fn showing(output: impl AsRef<[u8]>) -> Screen {
    let mut screen = Screen::new(SIZE);
    screen.shown(output.as_ref());
    screen
}

#[test]
fn a_first_attach_pushes_up_what_was_there() {
    let local = terminal(SIZE, &[b"mine\r\n", repaint("one\r\n$ ").as_bytes()]);
    assert_eq!(lines(&local), ["mine", "one", "$", "", "", "", ""]);
    assert_eq!((local.cursor().row, local.cursor().col), (1, 2));
}

#[test]
fn scrollback_is_wrapped_anew_for_another_width() {
    let wide = Size { rows: 3, cols: 30 };
    let painted =
        Screen::new(wide).repaint("a line of日本語 text\r\n1\r\n2\r\n3\r\n4\r\n5\r\n$".as_bytes(), SIZE, true);
    assert_eq!(lines(&terminal(wide, &[&painted])), ["a line of日本語 text", "1", "2", "3", "4", "5", "$"]);
}

#[test]
fn a_lagging_viewer_gets_no_scrollback() {
    let painted = showing("old").repaint(b"1\r\n2\r\n3\r\n4\r\n5\r\n6\r\n7", SIZE, false);
    assert_eq!(lines(&terminal(SIZE, &[b"old", &painted])), ["2", "3", "4", "5", "6", "7"]);
}

#[test]
fn an_unused_main_screen_is_left_to_the_user() {
    for history in ["", "\x1b[?1049hvim"] {
        let local = terminal(SIZE, &[b"mine\r\n", repaint(history).as_bytes(), b"\x1b[?1047l"]);
        assert_eq!(local.screen().row(0).unwrap().text().trim_end(), "mine");
    }
}

#[test]
fn a_repaint_asks_nothing_and_rings_nothing() {
    let loud = "\x07\x1b[6n\x1b[c\x1b]11;?\x07\x1b]52;c;eA==\x07\x1bP+q544e\x1b\\\x1b[?u\x05";
    assert_eq!(repaint(format!("a{loud}b")), repaint("ab"));
    assert_eq!(repaint("a\x1b[3\x07"), repaint("a") + "\x1b[3");
    for unfinished in ["\x1b]52;c;eA", "\x1b]0;\u{9c}\u{9b}6n"] {
        assert_eq!(repaint(format!("a{unfinished}")), repaint("a") + "\x1b]99999;");
    }
}

#[test]
fn combining_marks_take_no_cell() {
    let painted = repaint("e\u{301}か\u{3099}\u{100000}");
    assert!(painted.contains("e\u{301}か\u{3099}\u{100000}") && painted.contains("\x1b[1;5H"), "{painted:?}");
}

#[test]
fn erasing_does_not_underline() {
    assert_eq!(repaint("a\x1b[4m\x1b[K\x1b[m"), repaint("a"));
}

#[test]
fn an_editors_region_does_not_confine_a_window_that_grew() {
    let history = "\x1b[?1049h\x1b[1;3r\x1b[?1049l";
    assert_eq!(repaint(format!("{history}1\r\n2\r\n3\r\n4")), repaint("1\r\n2\r\n3\r\n4"));
}

#[test]
fn hostile_history_is_cut_to_its_end() {
    let huge = Size { rows: u16::MAX, cols: u16::MAX };
    for unit in ["x\x1b[65535b", "\x1bc", "\x1b[999S", "\x1b]endless"] {
        let history = unit.repeat(2000) + "\x1b\\\r\nlast";
        let painted = Screen::new(huge).repaint(history.as_bytes(), huge, false);
        assert!(painted.len() < 1 << 20 && painted.windows(4).any(|text| text == b"last"), "{unit:?}");
    }
}

#[test]
fn the_banner_is_cut_to_the_width_and_can_change() {
    let mut screen = showing("$ ls");
    let (first, second) = (screen.show_banner("lost the link"), screen.show_banner("a\x1b日本語です"));
    assert_eq!(lines(&terminal(SIZE, &[b"$ ls", &first])), ["$ ls", "", "", "", "", "lost the l"]);
    assert_eq!(lines(&terminal(SIZE, &[b"$ ls", &first, &second]))[5], "a 日本語で");
    assert!(!screen.alternate_screen());
    assert!(!screen.hide_banner().is_empty() && screen.hide_banner().is_empty());
}

#[test]
fn the_banner_keeps_what_was_there_before_us() {
    let mut screen = showing("$ ls");
    let local = terminal(SIZE, &[b"mine\r\n$ ls", &screen.show_banner("lost"), &screen.hide_banner()]);
    assert_eq!(look(&local), look(&terminal(SIZE, &[b"mine\r\n$ ls"])));
}

#[test]
fn modes_outlive_the_copy_of_recent_output() {
    let mut screen = showing("\x1b[?1049h");
    screen.shown(&vec![0; 3 << 20]);
    screen.shown(b"\x1b[6Hstatus");
    let local = terminal(SIZE, &[b"\x1b[?1049h", &screen.show_banner("lost"), &screen.hide_banner()]);
    assert_eq!(lines(&local)[5], "status");
    assert_eq!(screen.leave(), b"\x1b[?1049l");
}

#[test]
fn a_broken_off_character_is_sent_again() {
    let mut screen = showing(b"a\xe6\x97");
    let writes = [&b"a\xe6\x97"[..], &screen.show_banner("lost"), &screen.hide_banner(), b"\xa5"];
    assert_eq!(lines(&terminal(SIZE, &writes))[0], "a日");
}

#[test]
fn leaving_undoes_modes_without_moving_the_cursor() {
    assert_eq!(showing("\x1b[1mplain\x1b[m\r\n").leave(), b"");
    let output = b"\x1b[2;4r\x1b[?6h\x1b[?1;2004h\x1b[?25l\x1b[2;2H\x1b[7m\x1b(0\x1b]0;tit";
    let local = terminal(SIZE, &[output, &showing(output).leave(), b"q\x1b[Hq"]);
    assert_eq!(look(&local), look(&terminal(SIZE, &[b"\x1b[3;2Hq\x1b[Hq"])));
}

#[test]
fn the_start_of_a_line_is_recognised() {
    for output in ["", "a\r\n", "a\r\n\x1b[m", "a\r\n\x1b[?1049hvim\x1b[?1049l"] {
        assert!(showing(output).at_line_start(), "{output:?}");
    }
    for output in ["$ ", "a\n", "0123456789"] {
        assert!(!showing(output).at_line_start(), "{output:?}");
    }
}

#[rustfmt::skip]
const PIECES: &[&str] = &[
    "a", "b c", "0123456789", "日本", "é", "\r\n", "\r\n", "\n", "\r", "\t", "\x08", "\x1bM", "\x1b[H", "\x1b[3;4H",
    "\x1b[6;10H", "\x1b[K", "\x1b[1K", "\x1b[J", "\x1b[2J", "\x1b[L", "\x1b[M", "\x1b[2P", "\x1b[2@", "\x1b[m",
    "\x1b[1;31m", "\x1b[44m", "\x1b[38;2;1;2;3;7m", "\x1b[?1049h", "\x1b[?1049l", "\x1b[2;6r", "\x1b[r", "\x1b[?7l",
    "\x1b[?7h", "\x1b[4h", "\x1b[4l", "\x1b[?25l", "\x1b[?1;2004h", "\x1b]0;title\x07", "\x1b(0q\x1b(B",
    "\x1b7\x1b[6Hs\x1b8", "\x1b[?6h", "\x1b[?6l",
];

/// Output cut at any character. avt saves autowrap with the cursor, unlike real terminals, so it is on by then.
fn cut_output() -> impl Strategy<Value = (String, String)> {
    (prop::collection::vec(prop::sample::select(PIECES), 0..40), any::<prop::sample::Index>()).prop_map(
        |(pieces, at)| {
            let output = pieces.concat().replace("\x1b[?1049", "\x1b[?7h\x1b[?1049").replace("\x1b7", "\x1b[?7h\x1b7");
            let (before, after) = output.split_at(output.floor_char_boundary(at.index(output.len() + 1)));
            (before.to_owned(), after.to_owned())
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_repaint_continues_as_if_uninterrupted((old, _) in cut_output(), (history, live) in cut_output(), scrollback: bool) {
        let history = format!("$ {history}");
        let painted = showing(&old).repaint(history.as_bytes(), SIZE, scrollback);
        let whole = terminal(SIZE, &[history.as_bytes(), live.as_bytes()]);
        let cut = terminal(SIZE, &[history.as_bytes()]);
        if cut.primary_screen().visible_rows().all(|row| row.text().trim().is_empty()) {
            return Ok(());
        }
        prop_assert_eq!(look(&terminal(SIZE, &[old.as_bytes(), &painted, live.as_bytes()])), look(&whole));
    }

    #[test]
    fn a_banner_leaves_no_trace((before, live) in cut_output()) {
        let mut screen = showing(&before);
        // On the main screen the banner uses up the saved cursor, so stop short of anything that could restore it.
        let live = live.split(|ch| !screen.alternate_screen() && matches!(ch, '8' | 'l')).next().unwrap();
        let banner = [screen.show_banner("one"), screen.show_banner("and another"), screen.hide_banner()].concat();
        let whole = terminal(SIZE, &[before.as_bytes(), live.as_bytes()]);
        prop_assert_eq!(look(&terminal(SIZE, &[before.as_bytes(), &banner, live.as_bytes()])), look(&whole));
    }

    #[test]
    fn nothing_panics_at_any_size((a, b) in cut_output(), noise: Vec<u8>, sizes in [(0..5u16, 0..5u16), (0..5u16, 0..5u16)]) {
        let [first, second] = sizes.map(|(rows, cols)| Size { rows, cols });
        let output = [a.as_bytes(), &noise, b.as_bytes()].concat();
        let mut screen = Screen::new(first);
        screen.repaint(&output, second, true);
        screen.shown(&output);
        screen.show_banner(&a);
        screen.resize(second);
        screen.show_banner(&b);
        screen.leave();
        prop_assert_eq!(screen.leave(), b"");
    }
}
