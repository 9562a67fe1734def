//! The equations behind the `peroxd` daemon, in [`core`].

pub mod core;
