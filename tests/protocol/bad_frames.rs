//! A bad frame ends its own stream, with a reason, and nothing else.

use berth_proto::frame;
use berth_proto::ids::random_id;
use berth_proto::wire::client_frame::Kind;
use berth_proto::wire::{
    self, Channel, ClientFrame, Code, Credit, Hello, Open, Request, Signal, StdinData, StdinEnd, request,
};

use crate::rig::{Client, Cluster, Viewer, task, terminal};

const GARBAGE: &[u8] = b"\0\0\0\x03\xff\xff\xff";
const EMPTY: &[u8] = b"\0\0\0\0";

/// The prefix alone: the refusal must not wait for the rest.
fn over(limit: usize) -> Vec<u8> {
    u32::try_from(limit + 1).unwrap().to_be_bytes().into()
}

fn encoded(kind: Kind) -> Vec<u8> {
    frame::encode(&ClientFrame::from(kind))
}

async fn with_terminal(cluster: &Cluster) -> (Client, u64, Viewer) {
    let client = Client::connect(cluster).await;
    let session = client.session().await;
    let viewer = Viewer::echoing(&client, session).await;
    (client, session, viewer)
}

#[tokio::test]
async fn a_bad_hello_or_request_is_refused() {
    let cluster = Cluster::up();
    let (client, session, mut bystander) = with_terminal(&cluster).await;
    let hello = |version, token: &str| frame::encode(&Hello { version, token: token.into() });
    let request = |kind| frame::encode(&Request::from(kind));
    let open = |open| request(request::Kind::Open(open));
    let (good, cat) = (hello(wire::VERSION, &client.token), terminal(session, "cat"));
    let after_hello = |bytes: &[u8]| [&good, bytes].concat();
    for (bytes, code, words) in [
        (GARBAGE.into(), Code::Invalid, "malformed"),
        (over(wire::HELLO_LIMIT), Code::Limit, "over the limit"),
        (hello(0, &client.token), Code::Invalid, "upgrade this program"),
        (hello(wire::VERSION + 1, &client.token), Code::Invalid, "upgrade the controller"),
        (hello(wire::VERSION, "guess"), Code::Unauthenticated, "token"),
        (open(cat.clone()), Code::Invalid, ""),
        (after_hello(&good), Code::Invalid, "malformed"),
        (after_hello(GARBAGE), Code::Invalid, "malformed"),
        (after_hello(EMPTY), Code::Invalid, "no known kind"),
        (after_hello(&over(wire::REQUEST_LIMIT)), Code::Limit, "over the limit"),
        (after_hello(&request(request::Kind::Call(b"{".to_vec()))), Code::Invalid, "malformed"),
        (after_hello(&request(request::Kind::Join(Default::default()))), Code::Forbidden, "join token"),
        (after_hello(&open(Open { session: u64::MAX, ..cat.clone() })), Code::NotFound, "no session"),
        (after_hello(&open(Open { viewer: 0, ..cat.clone() })), Code::Invalid, "needs an id"),
        (after_hello(&open(Open { terminal: 99, ..cat.clone() })), Code::NotFound, "no terminal 99"),
        (after_hello(&open(Open { node: "n9".into(), ..cat.clone() })), Code::NotFound, "no node"),
    ] {
        let mut stream = client.stream().await;
        stream.send_bytes(&bytes).await;
        stream.expect_refusal(code, words).await;
        bystander.expect_echo(b"still here").await;
    }
}

#[tokio::test]
async fn a_bad_frame_ends_the_stream_and_its_terminal_can_be_resumed() {
    let cluster = Cluster::up();
    let (client, session, mut bystander) = with_terminal(&cluster).await;
    let mut viewer = Viewer::echoing(&client, session).await;
    viewer.expect_echo(b"first").await;
    let input = |offset| encoded(Kind::Stdin(StdinData { offset, data: b"never".to_vec().into() }));
    let credit = |channel: Channel, shown| encoded(Kind::Credit(Credit { channel: channel.into(), shown, window: 1 }));
    for (bytes, code, words) in [
        (GARBAGE.into(), Code::Invalid, "malformed"),
        (EMPTY.into(), Code::Invalid, "kind is unknown"),
        (over(wire::CLIENT_FRAME_LIMIT), Code::Limit, "over the limit"),
        (input(0), Code::Invalid, "out of order"),
        (input(u64::MAX), Code::Invalid, "out of order"),
        (encoded(Kind::StdinEnd(StdinEnd { offset: 1 })), Code::Invalid, "out of order"),
        (credit(Channel::Stdout, u64::MAX), Code::Invalid, "never sent"),
        (credit(Channel::Stderr, 0), Code::Invalid, "never sent"),
        (encoded(Kind::Signal(Signal { name: "STOP".into() })), Code::Invalid, "unknown signal"),
    ] {
        let resumption = viewer.resumption();
        viewer.stream.send_bytes(&bytes).await;
        viewer.stream.expect_refusal(code, words).await;
        bystander.expect_echo(b"still here").await;
        viewer = Viewer::open(&client, resumption).await;
        viewer.expect_echo(b"and here").await;
    }
}

#[tokio::test]
async fn a_false_resume_is_refused_and_costs_the_terminal_nothing() {
    let cluster = Cluster::up();
    let (client, _, mut viewer) = with_terminal(&cluster).await;
    let (good, resume) = (viewer.resumption(), viewer.resumption().resume.unwrap());
    for (viewer_id, resume, code, words) in [
        (good.viewer, wire::Resume { run: !resume.run, ..resume }, Code::NotFound, "no longer knows"),
        (good.viewer, wire::Resume { stdout: resume.stdout + 1, ..resume }, Code::Invalid, "never sent"),
        (good.viewer, wire::Resume { stdout: u64::MAX, ..resume }, Code::Invalid, "never sent"),
        (random_id(), wire::Resume { stdout: u64::MAX, ..resume }, Code::Invalid, "never sent"),
    ] {
        let open = Open { viewer: viewer_id, resume: Some(resume), ..good.clone() };
        client.open(&open).await.expect_refusal(code, words).await;
    }
    viewer.expect_echo(b"still here").await;
}

#[tokio::test]
async fn input_beyond_the_window_is_refused() {
    let cluster = Cluster::up();
    let (client, session, mut bystander) = with_terminal(&cluster).await;
    let mut viewer = Viewer::open(&client, task(session, "exec sleep 1000")).await;
    // What the pipe takes has left the window.
    for _ in 0..2 * wire::STDIN_WINDOW / wire::CHUNK {
        viewer.write(&[0; wire::CHUNK]).await;
    }
    viewer.stream.expect_refusal(Code::Limit, "ahead of StdinAck").await;
    bystander.expect_echo(b"still here").await;
}

#[tokio::test]
async fn a_read_only_viewer_can_neither_type_nor_signal() {
    let cluster = Cluster::up();
    let (client, session, mut owner) = with_terminal(&cluster).await;
    for frame in [
        Kind::Stdin(StdinData { offset: 0, data: b"never".to_vec().into() }),
        Kind::Signal(Signal { name: "HUP".into() }),
    ] {
        let open = Open { terminal: owner.opened.terminal, read_only: true, ..terminal(session, "") };
        let mut watcher = Viewer::open(&client, open).await;
        owner.expect_echo(b"seen").await;
        assert_eq!(watcher.read(4).await, b"seen");
        watcher.send(frame).await;
        watcher.stream.expect_refusal(Code::Forbidden, "read-only").await;
        owner.expect_echo(b"still here").await;
    }
}
