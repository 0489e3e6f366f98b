//! The commands for a session's later life, and for templates.

use std::path::PathBuf;

use berth_proto::ids::SessionId;
use clap::Subcommand;

use super::Which;
use crate::output::Output;

#[derive(Subcommand)]
pub(crate) enum Lifecycle {
    /// Queues a task that needs no viewer, and prints its number; its output goes to `berth logs`
    #[command(after_help = "Example:\n  berth submit 7 -- make test")]
    Submit {
        #[command(flatten)]
        session: Which,
        /// The program and its arguments, never passed through a shell
        #[arg(last = true, required = true, value_name = "CMD")]
        argv: Vec<String>,
    },
    /// Ends a session's programs and frees its nodes, but keeps its workspace and its walltime
    #[command(after_help = "Example:\n  berth pause 7")]
    Pause(Which),
    /// Gives a paused session nodes again, and waits until it is ready
    #[command(after_help = "Example:\n  berth resume 7 && berth attach 7")]
    Resume(Which),
    /// Collects and grades a session's work, and ends it
    #[command(after_help = "Example:\n  berth finish 7")]
    Finish(Which),
    /// Runs an interrupted task again, on another node if its own is lost
    #[command(after_help = "Example:\n  berth retry 7")]
    Retry(Which),
    /// Goes on without an interrupted task, on another node if its own is lost
    #[command(after_help = "Example:\n  berth continue 7")]
    Continue(Which),
    /// Manages snapshots of a session's workspace
    #[command(subcommand, after_help = "Example:\n  berth snapshot create 7 before-upgrade")]
    Snapshot(Snapshot),
    /// Writes a graded session's evidence, as a tar archive
    #[command(after_help = "Example:\n  berth evidence 7 | tar -x")]
    Evidence { id: SessionId },
    /// Manages templates: stored sessions, with setup, grading and teardown
    #[command(subcommand, after_help = "Example:\n  berth template apply lab.yaml")]
    Template(Template),
}

#[derive(Subcommand)]
pub(crate) enum Snapshot {
    /// Stores the workspace under a name, while the session's programs run on
    #[command(after_help = "Example:\n  berth snapshot create 7 before-upgrade")]
    Create { id: SessionId, name: String },
    /// Lists a session's snapshots
    #[command(after_help = "Example:\n  berth snapshot list 7")]
    List {
        #[command(flatten)]
        session: Which,
        #[command(flatten)]
        output: Output,
    },
    /// Ends the session's programs, and puts the snapshot in the workspace's place
    #[command(after_help = "Example:\n  berth snapshot restore 7 before-upgrade")]
    Restore { id: SessionId, name: String },
    /// Writes a snapshot, as a tar archive; after the session's end too
    #[command(after_help = "Example:\n  berth snapshot get 7 before-upgrade | tar -x")]
    Get {
        id: SessionId,
        name: String,
        /// Which node's workspace
        #[arg(long, default_value = "0")]
        rank: usize,
    },
    /// Deletes a snapshot
    #[command(after_help = "Example:\n  berth snapshot delete 7 before-upgrade")]
    Delete { id: SessionId, name: String },
}

#[derive(Subcommand)]
pub(crate) enum Template {
    /// Checks a template and stores it as a new version; for admins
    #[command(after_help = "Example:\n  berth template apply lab.yaml")]
    Apply { file: PathBuf },
    /// Lists the templates
    #[command(after_help = "Example:\n  berth template list")]
    List(Output),
    /// Shows a template; only admins see what its checks run
    #[command(after_help = "Example:\n  berth template show build-lab")]
    Show {
        name: String,
        /// [default: the current one]
        #[arg(long)]
        version: Option<u32>,
        #[command(flatten)]
        output: Output,
    },
    /// Deletes a template; sessions that have it keep it. For admins
    #[command(after_help = "Example:\n  berth template delete build-lab")]
    Delete { name: String },
}
