//! The client commands.

mod admin;
mod forward;
mod history;
mod lifecycle;
mod login;
mod outputs;
mod programs;
mod progress;
pub(crate) mod sessions;
mod ssh;
mod templates;

use std::sync::Arc;

use anyhow::Result;
use berth_proto::api::{Download, Filter};

use crate::arguments::{ClientCommand as Command, Up};
use crate::client::Client;
use crate::{credentials, local};

/// Returns the exit code.
pub(crate) async fn run(command: Command) -> Result<u8> {
    let client = Arc::new(match &command {
        Command::Up(wanted) => return local::up(wanted).await.map(|_| 0),
        Command::Down => return local::down().await.map(|()| 0),
        Command::Status(output) => return local::status(*output).map(|()| 0),
        Command::Login(flags) => return login::run(flags).await.map(|()| 0),
        Command::SshConfig(_) => return ssh::config().map(|()| 0),
        Command::Session(flags) if flags.local => local::up(&Up::default()).await?,
        _ => credentials::client().await?,
    });
    let result = run_with(&client, command).await;
    client.close().await;
    result
}

async fn run_with(client: &Arc<Client>, command: Command) -> Result<u8> {
    match command {
        Command::Session(flags) => return programs::session(client, *flags).await,
        Command::Attach(flags) => return programs::attach(client, flags).await,
        Command::Launch(flags) => return programs::launch(client, flags).await,
        Command::Forward(flags) => return forward::run(client, flags).await,
        Command::SshProxy(flags) => return ssh::proxy(client, flags).await,
        Command::Cancel { ids, wait } => return sessions::cancel(client, &ids, wait).await,
        Command::List { all, state, owner, reservation_id: reservation, output } => {
            let filter = Filter { live: !all && state.is_none(), state, owner, reservation, ..Filter::default() };
            sessions::list(client, filter, output).await?;
        }
        Command::Show { session, output } => sessions::show(client, session.id, output).await?,
        Command::Extend { id, duration } => sessions::extend(client, id, duration).await?,
        Command::Logs { session, follow } => history::logs(client, session.id, follow).await?,
        Command::Events { id, follow, output } => history::events(client, id, follow, output).await?,
        Command::Recording { id } => history::write_all(client, &Download::Recording { id }).await?,
        Command::Outputs { session, get, output } => outputs::run(client, session.id, get.as_deref(), output).await?,
        Command::Web => login::web(client).await?,
        Command::Lifecycle(command) => lifecycle::run(client, command).await?,
        Command::Nodes(output) => admin::nodes(client, output).await?,
        Command::Node(command) => admin::node(client, command).await?,
        Command::Token(command) => admin::token(client, command).await?,
        Command::Up(_) | Command::Down | Command::Status(_) | Command::Login(_) | Command::SshConfig(_) => {
            unreachable!("these need no client")
        }
    }
    Ok(0)
}
