//! Moving whole trees between the host, archives and images.
//!
//! The folders follow the data. A `source` fills a `plan`, which holds names and attributes but no
//! content. Only once all of it is known to fit does it go `into_image` or `into_host`. Sources and
//! destinations know the plan, and never each other.

pub(crate) mod into_host;
pub(crate) mod into_image;
pub(crate) mod likely_mistakes;
mod moving;
pub(crate) mod plan;
pub(crate) mod source;
