//! The tests that need root. `scripts/as-root` runs this.

mod devices;
mod limited_hosts;
mod loop_device;
mod mounts;
mod other_users;
mod set_up;
