//! What `Modes` follows, writes and stores.

use berth_screen::Modes;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A sequence that leaves the defaults, and one that returns to them.
const PAIRS: &[(&str, &str)] = &[
    ("\x1b[?47h", "\x1b[?47l"),
    ("\x1b[?1047h", "\x1b[?1049l"),
    ("\x1b[?1049h", "\x1b[?1049l"),
    ("\x1b[?1h", "\x1b[!p"),
    ("\x1b=", "\x1b>"),
    ("\x1b[?25l", "\x1b[?12;25h\x1b[?12l"),
    ("\x1b[5 q", "\x1b[ q"),
    ("\x1b[?7l", "\x1b[?7h"),
    ("\x1b[4h", "\x1b[4l"),
    ("\x1b[?6h", "\x1b[?6l"),
    ("\x1b[2;9r", "\x1b[r"),
    ("\x1b[3r", "\x1b[1r"),
    ("\x1b[?2004h", "\x1bc"),
    ("\x1b[?1004h", "\x1b[?1004l"),
    ("\x1b[?9h", "\x1b[?9l"),
    ("\x1b[?1000;1002;1015;1006h", "\x1b[?1006;1015;1002;1000l"),
    ("\x1b[?1007h", "\x1b[?1007l"),
    ("\x1b[>4;2m", "\x1b[>4;m"),
    ("\x1b[>1u\x1b[>15u", "\x1b[<2u"),
    ("\x1b[=5u", "\x1b[=5;3u"),
    ("\x1b[>1u\x1b[?1049h\x1b[>3u", "\x1b[?1049l\x1b[<u"),
    ("\x1b[1;7;32;104m", "\x1b[m"),
    ("\x1b[38;2;1;2;3;48;5;200m", "\x1b[39;49m"),
    ("\x1b(0", "\x1b(B"),
    ("\x1b)0\x0e", "\x0f\x1b)B"),
];

fn after(bytes: impl AsRef<[u8]>) -> Modes {
    let mut modes = Modes::default();
    modes.feed(bytes.as_ref());
    modes
}

fn written(write: fn(&Modes, &mut Vec<u8>), modes: Modes) -> String {
    let mut out = Vec::new();
    write(&modes, &mut out);
    String::from_utf8(out).expect("modes are written in ASCII")
}

#[test]
fn each_mode_is_followed_restored_and_undone() {
    for (set, reset) in PAIRS {
        let modes = after(set);
        assert_ne!(modes, Modes::default(), "{set:?}");
        assert_eq!(after(format!("{set}{reset}")), Modes::default(), "{set:?}");
        assert_eq!(after(written(Modes::restore, modes)), modes, "{set:?}");
        assert_eq!(after(format!("{set}{}", written(Modes::undo, modes))), Modes::default(), "{set:?}");
    }
}

#[test]
fn ordinary_output_leaves_nothing_to_undo() {
    for output in [
        "\x1b[01;34mdir\x1b[0m \x1b[1;38;5;4;48;2;1;7;9mx\x1b[22;39;49m \x1b[38:2::1:2:3mx\x1b[39m",
        "\x1b]0;[?1049h\x07\x1bP[?25l\x07[4h\x1b\\",
        "\x1b[?1049$p\x1b[?u\x1b[?4m\x1b[?1001r\x1b[>c\x1b[9;3r\x1b[1?h\x1b[?25\x18l",
        "\x1b[?1049h\x1b[1;24r\x1b[?1049l",
    ] {
        assert_eq!(written(Modes::undo, after(output)), "", "{output:?}");
    }
}

#[test]
fn synchronized_output_is_only_undone() {
    let modes = after("\x1b[?2026h");
    assert_eq!(written(Modes::restore, modes), "");
    assert_eq!(written(Modes::undo, modes), "\x1b[?2026l");
}

#[test]
fn a_string_without_an_end_is_given_up() {
    let mut modes = after("\x1b]0;");
    let text = vec![b'x'; 1 << 20];
    modes.feed(&text);
    assert!(!modes.is_between_sequences());
    (0..15).for_each(|_| modes.feed(&text));
    assert_eq!(modes, Modes::default());
}

#[test]
fn the_stored_layout_is_stable() {
    assert_eq!(Modes::default().to_bytes(), [0; Modes::BYTES]);
    let bytes = after("\x1b[?1;2004;1002;1049h\x1b[2;9r\x1b[>5u\x1b[3 q\x1b[1m\x1b[?258;7").to_bytes();
    assert_eq!(bytes[..18], [1, 8, 0, 0x80, 3, 4, 3, 0, 2, 0, 9, 0, 16, 0, 0, 0, 0, 0]);
    assert_eq!(bytes[18..36], [0, 0, 0, 0, 0, 1, 0, 5, 0, 0, 2, b'?', 0, 2, 2, 1, 7, 0]);
}

fn output() -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![
        prop::sample::select(PAIRS).prop_map(|(set, _)| set.into()),
        prop::sample::select(PAIRS).prop_map(|(_, reset)| reset.into()),
        prop::collection::vec(prop::sample::select(b"\x1b\x1b[[]P\\?>;;:0123478 mhlru\x07\x0e\x18"), 0..12),
        prop::collection::vec(any::<u8>(), 0..4),
        prop::collection::vec(0..60u8, 0..20).prop_map(|params| {
            format!("\x1b[{}m", params.iter().map(u8::to_string).collect::<Vec<_>>().join(";")).into()
        }),
        Just(format!("\x1b[{}", "99999;".repeat(20)).into()),
    ];
    prop::collection::vec(piece, 0..20).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn chunking_and_storing_change_nothing(output in output(), chunk in 1..9usize) {
        let mut modes = Modes::default();
        for chunk in output.chunks(chunk) {
            modes.feed(chunk);
            prop_assert_eq!(Modes::from_bytes(&modes.to_bytes()), modes);
        }
        prop_assert_eq!(modes, after(output));
    }

    #[test]
    fn undoing_leaves_nothing_to_undo(output in output()) {
        let mut modes = after([&output[..], b"\x18"].concat());
        modes.feed(written(Modes::undo, modes).as_bytes());
        prop_assert_eq!(written(Modes::undo, modes), "");
    }

    #[test]
    fn any_stored_bytes_are_safe(mut bytes in any::<[u8; Modes::BYTES]>(), place in 0..6u8, output in output()) {
        bytes[28] = place;
        let mut modes = Modes::from_bytes(&bytes);
        prop_assert_eq!(Modes::from_bytes(&modes.to_bytes()), modes);
        prop_assert!(after(written(Modes::restore, modes) + &written(Modes::undo, modes)).is_between_sequences());
        modes.feed(&output);
    }
}
