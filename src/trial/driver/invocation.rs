//! How the last run started its driver, so that a replay need not be told again.

use std::collections::BTreeMap;
use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::mount::command::with_extra;
use super::settings::{Settings, USUAL_TIMEOUT};
use crate::error::{Result, fail};
use crate::format::{Call, Format};
use crate::trial::shared::by_name;

const ANY: &str = "any";
/// A longer one in the file is cut to this.
const MOST_SECONDS: u64 = 3600;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invocation {
    format: String,
    arguments: Vec<String>,
    extra_arguments: Vec<String>,
    setup: Option<String>,
    input: Option<String>,
    #[serde(with = "by_name")]
    calls: Option<Vec<Call>>,
    #[serde(with = "by_name")]
    unwanted_calls: Vec<Call>,
    features: BTreeMap<String, bool>,
    timeout_seconds: u64,
}

impl Invocation {
    /// None if a word is not UTF-8.
    pub fn of(settings: &Settings) -> Option<Self> {
        let text = |word: &OsString| word.to_str().map(String::from);
        Some(Self {
            format: settings.format.map_or(ANY.into(), |format| format.to_string()),
            arguments: settings.arguments.iter().map(text).collect::<Option<_>>()?,
            extra_arguments: settings.extra_arguments.iter().map(text).collect::<Option<_>>()?,
            setup: settings.setup.clone(),
            input: settings.input.as_ref().map_or(Some(None), |line| text(line).map(Some))?,
            calls: settings.calls.clone(),
            unwanted_calls: settings.unwanted_calls.clone(),
            features: settings
                .features
                .iter()
                .map(|(one, is_on)| (one.to_string(), *is_on))
                .collect(),
            timeout_seconds: settings.timeout.as_secs(),
        })
    }

    /// All that is known of a run whose file has no invocation.
    pub fn with_format(format: &str) -> Self {
        Self { format: format.into(), ..Self::default() }
    }

    /// Fills in what the user has not chosen this time.
    pub fn complete(&self, given: &Settings) -> Result<Settings> {
        let format: Option<Format> =
            (self.format != ANY).then(|| self.format.parse()).transpose()?;
        let name = |format: Option<Format>| format.map_or(ANY, Format::name);
        if given.has_chosen_format && name(given.format) != name(format) {
            fail!(
                InvalidInput,
                "the last run was with -t {}; leave -t out to replay it",
                name(format)
            );
        }
        let words = |words: &[String]| words.iter().map(OsString::from).collect::<Vec<_>>();
        let mut settings = given.clone();
        if !given.has_chosen_format {
            settings.format = format;
        }
        if given.arguments.is_empty() {
            settings.arguments = words(&self.arguments);
            settings.extra_arguments =
                with_extra(&words(&self.extra_arguments), &given.extra_arguments);
        }
        settings.setup = settings.setup.or(self.setup.clone());
        settings.input = settings.input.or(self.input.as_ref().map(Into::into));
        settings.calls = settings.calls.or(self.calls.clone());
        settings.unwanted_calls.extend(&self.unwanted_calls);
        for (feature, is_on) in &self.features {
            settings.features.entry(feature.parse()?).or_insert(*is_on);
        }
        if given.timeout == USUAL_TIMEOUT {
            settings.timeout = USUAL_TIMEOUT
                .max(std::time::Duration::from_secs(self.timeout_seconds.min(MOST_SECONDS)));
        }
        Ok(settings)
    }
}
