//! The commands for nodes and tokens.

use std::io::IsTerminal;

use anyhow::Result;
use berth_proto::api::{self, Call, NodeAction, Page};
use berth_proto::hostlist;
use berth_proto::units::ByteSize;

use crate::arguments::{Node, Token};
use crate::client::Client;
use crate::output::{Column, Output, message, or_dash, print, remark};

const NODE_COLUMNS: &[Column<api::Node>] = &[
    ("NODE", false, |node| node.name.clone()),
    ("STATE", false, |node| node.state.to_string()),
    ("SESSIONS", false, |node| node.sessions.to_string()),
    ("FREE CPUS", false, |node| format!("{}/{}", node.cpus_free, node.cpus)),
    ("MEMORY", false, |node| {
        format!("{}/{}", ByteSize(node.memory_free_bytes).rounded(), ByteSize(node.memory_bytes).rounded())
    }),
    ("GPUS", false, |node| format!("{}/{}", node.gpus_free, node.gpus)),
    ("LABELS", false, |node| {
        node.labels.iter().map(|(key, value)| format!("{key}:{value}")).collect::<Vec<_>>().join(",")
    }),
    ("ENFORCES", false, |node| or_dash((!node.enforces.is_empty()).then(|| node.enforces.join(",")))),
    ("RELEASE", true, |node| node.release.clone()),
    ("NOTE", false, |node| {
        let orphans = (!node.orphans.is_empty()).then(|| format!("orphans: {}", node.orphans.join(", ")));
        node.reason.clone().into_iter().chain(orphans).collect::<Vec<_>>().join("; ")
    }),
];

const TOKEN_COLUMNS: &[Column<api::Token>] = &[
    ("ID", false, |token| token.id.clone()),
    ("USER", false, |token| token.user.clone().unwrap_or("(nodes)".into())),
    ("CREATED", false, |token| format!("{:.0}", token.created_at)),
    ("EXPIRES", false, |token| format!("{:.0}", token.expires_at)),
];

pub(super) async fn nodes(client: &Client, output: Output) -> Result<()> {
    let page: Page<api::Node> = client.call(&Call::Nodes).await?;
    output.print(&page, || output.table(&page.items, NODE_COLUMNS))
}

async fn print_token(client: &Client, call: &Call) -> Result<()> {
    print(client.call::<api::Token>(call).await?.token.unwrap_or_default())
}

async fn confirm_removal(client: &Client, list: &str) -> Result<()> {
    let (names, page) =
        (hostlist::expand(list).map_err(anyhow::Error::msg)?, client.call::<Page<api::Node>>(&Call::Nodes).await?);
    let sessions: usize = page.items.iter().filter(|node| names.contains(&node.name)).map(|node| node.sessions).sum();
    if sessions > 0 {
        eprint!(
            "{} ",
            message(format_args!("The sessions on {list} ({sessions}) will fail at once. Remove it? [y/N]"))
        );
        let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
        anyhow::ensure!(
            answer.trim().to_lowercase().starts_with('y'),
            "nothing was removed: `berth node drain {list}` lets them end first"
        );
    }
    Ok(())
}

pub(super) async fn node(client: &Client, command: Node) -> Result<()> {
    let (names, action) = match command {
        Node::JoinToken { node, lifetime } => return print_token(client, &Call::JoinToken { node, lifetime }).await,
        Node::Drain(names) => (names, NodeAction::Drain),
        Node::Resume(names) => (names, NodeAction::Resume),
        Node::Remove { names, force } => {
            if !force && std::io::stdin().is_terminal() {
                confirm_removal(client, &names.list).await?;
            }
            (names, NodeAction::Remove)
        }
        Node::Upgrade(names) => (names, NodeAction::Upgrade),
    };
    for name in hostlist::expand(&names.list).map_err(anyhow::Error::msg)? {
        let api::Node { name, state, release, .. } = client.call(&Call::Node { name, action }).await?;
        remark(match action {
            NodeAction::Drain | NodeAction::Resume => format!("{name} is {state}."),
            NodeAction::Remove => format!("{name} is removed."),
            NodeAction::Upgrade => format!("{name} runs release {release}."),
        });
    }
    Ok(())
}

pub(super) async fn token(client: &Client, command: Token) -> Result<()> {
    match command {
        Token::Create { user, lifetime } => print_token(client, &Call::CreateToken { user, lifetime }).await,
        Token::List(output) => {
            let page: Page<api::Token> = client.call(&Call::Tokens).await?;
            output.print(&page, || output.table(&page.items, TOKEN_COLUMNS))
        }
        Token::Revoke { id } => {
            remark(format_args!(
                "The token {} is revoked.",
                client.call::<api::Token>(&Call::RevokeToken { id }).await?.id
            ));
            Ok(())
        }
    }
}
