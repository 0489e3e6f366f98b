//! What berth's programs share: frames, ids, configuration, TLS and QUIC settings.
