//! `berth store`: commands that work on the database itself, with or without a controller.

use std::path::{Path, PathBuf};

use anyhow::Result;
use berth_proto::config::Source;

use crate::store::{self, Database};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  berth store backup /backups/berth.db")]
pub struct Maintenance {
    #[command(subcommand)]
    task: Task,
}

#[derive(clap::Subcommand)]
enum Task {
    /// Copies a stopped cluster's database, or a backup, to an empty database
    #[command(
        allow_missing_positional = true,
        after_help = "Examples:\n  berth store copy postgres://berth@db/berth\n  berth store copy /backups/berth.db postgres://berth@db/berth"
    )]
    Copy {
        /// A postgres:// URL or a SQLite file [default: store.url]
        from: Option<String>,
        /// A postgres:// URL or a SQLite file
        to: String,
        #[command(flatten)]
        controller: Controller,
    },
    /// Writes the database to a new SQLite file, while controllers run
    #[command(after_help = "Example:\n  berth store backup /backups/berth.db --config /etc/berth/controller.toml")]
    Backup {
        file: PathBuf,
        #[command(flatten)]
        controller: Controller,
    },
}

#[derive(clap::Args)]
struct Controller {
    /// The controller's state directory [default: /var/lib/berth for root, else BERTH_HOME]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
}

impl Controller {
    fn database(self) -> Result<Database> {
        let config = self.source.load()?;
        Database::at(config.store.url.as_deref(), &crate::state_dir(self.state_dir, &config)?)
    }
}

impl Maintenance {
    /// Returns what to tell the operator.
    pub fn run(self) -> Result<String> {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(self.task.run())
    }
}

impl Task {
    async fn run(self) -> Result<String> {
        let named = |url: String| Database::at(Some(&url), &std::path::absolute(Path::new("."))?);
        match self {
            Self::Copy { from, to, controller } => {
                let (from, to) = (from.map_or_else(|| controller.database(), named)?, named(to)?);
                let rows = store::copy(&from, &to).await?;
                Ok(format!("Copied {rows} rows to {to}. Set store.url to it, and keep the same authority.json."))
            }
            Self::Backup { file, controller } => {
                let rows = store::back_up(&controller.database()?, &std::path::absolute(&file)?).await?;
                Ok(format!("Wrote {rows} rows to {}. A restore also needs authority.json.", file.display()))
            }
        }
    }
}
