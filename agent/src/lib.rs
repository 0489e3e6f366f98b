//! berth's node daemon: a privileged keeper and an unprivileged mux.
