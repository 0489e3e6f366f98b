//! What the frames of a terminal mean.

use berth_proto::wire::client_frame::Kind;
use berth_proto::wire::{Code, Open, Signal, Size, server_frame};

use crate::rig::{Client, Cluster, Viewer, task, terminal};

/// Two process groups on one terminal, which block the signals and tell which have come.
const LISTENERS: &str = r#"exec python3 -c '
import os, signal as s
wanted = {s.SIGINT, s.SIGQUIT, s.SIGTSTP, s.SIGHUP}
s.pthread_sigmask(s.SIG_BLOCK, wanted)
say = lambda text: os.write(1, text.encode())
if os.fork() == 0:
    os.setpgid(0, 0)
    say("ready;")
    s.sigwait({s.SIGHUP})
    say(f"background SIGHUP and {len(s.sigpending())} more;")
    os._exit(0)
while True:
    say(f"foreground {s.sigwait(wanted).name};")
'"#;

#[tokio::test]
async fn signals_go_to_the_foreground_group_and_hup_to_all() {
    let cluster = Cluster::up();
    let client = Client::connect(&cluster).await;
    let mut viewer = Viewer::open(&client, terminal(client.session().await, LISTENERS)).await;
    viewer.read_until("ready;").await;
    for name in ["INT", "TSTP", "QUIT"] {
        viewer.send(Kind::Signal(Signal { name: name.into() })).await;
        assert_eq!(viewer.read_until(";").await, format!("foreground SIG{name}"));
    }
    viewer.send(Kind::Signal(Signal { name: "HUP".into() })).await;
    let mut said = [viewer.read_until(";").await, viewer.read_until(";").await];
    said.sort();
    assert_eq!(said, ["background SIGHUP and 0 more", "foreground SIGHUP"]);
}

#[tokio::test]
async fn a_program_starts_with_the_size_sent_or_with_80_by_24() {
    let cluster = Cluster::up();
    let client = Client::connect(&cluster).await;
    let session = client.session().await;
    let wide = Size { rows: 50, cols: 132, ..Size::default() };
    for (size, wanted) in [(None, "24 80"), (Some(Size::default()), "24 80"), (Some(wide), "50 132")] {
        let mut viewer = Viewer::open(&client, Open { size, ..terminal(session, "stty size") }).await;
        assert_eq!(viewer.read_until("\r\n").await, wanted);
    }
}

#[tokio::test]
async fn output_stops_at_the_credit() {
    let cluster = Cluster::up();
    let client = Client::connect(&cluster).await;
    let session = client.session().await;
    for flood in [terminal(session, "exec cat /dev/zero"), task(session, "exec cat /dev/zero")] {
        let mut viewer = Viewer::open(&client, Open { window: 1000, ..flood }).await;
        viewer.read(1000).await;
        viewer.grant(500).await;
        viewer.read(500).await;
        assert_eq!(viewer.resumption().resume.unwrap().stdout, 1500);
        // The refusal is the last frame, so any output beyond the credit would come before it.
        viewer.send(Kind::Signal(Signal::default())).await;
        viewer.stream.expect_refusal(Code::Invalid, "unknown signal").await;
    }
}

#[tokio::test]
async fn a_repeated_open_starts_nothing_twice() {
    let cluster = Cluster::up();
    let client = Client::connect(&cluster).await;
    let session = client.session().await;
    let open = terminal(session, "echo $$; exec cat");
    let mut first = Viewer::open(&client, open.clone()).await;
    let pid = first.read_until("\r\n").await;
    assert_eq!(Viewer::open(&client, open).await.read_until("\r\n").await, pid);

    // These come while the program is still being started. All but one of their streams are closed.
    let (hasty, mut streams) = (terminal(session, "exec cat"), Vec::new());
    for _ in 0..5 {
        streams.push(client.open(&hasty).await);
    }
    let mut answers = Vec::new();
    for stream in &mut streams {
        answers.extend(stream.next_or_end().await);
    }
    assert!(!answers.is_empty());
    assert!(answers.iter().all(|answer| matches!(answer, server_frame::Kind::Opened(opened) if opened.terminal == 2)));
    assert_eq!(Viewer::open(&client, terminal(session, "true")).await.opened.terminal, 3);
}
