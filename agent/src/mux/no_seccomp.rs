//! Stands for `seccomp` on machines for which there is no list.

pub(super) struct Filter;

impl Filter {
    pub(super) fn install() -> anyhow::Result<Self> {
        tracing::warn!(machine = std::env::consts::ARCH, "seccomp_unavailable");
        Ok(Self)
    }

    pub(super) fn report(&mut self, _: std::time::Instant) {}
}
