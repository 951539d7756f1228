//! Times as whole Unix seconds, which is all that any format stores.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(crate) fn now() -> i64 {
    seconds(SystemTime::now())
}

/// Rounds down, before 1970 too.
pub(crate) fn seconds(time: SystemTime) -> i64 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => i64::try_from(after.as_secs()).unwrap_or(i64::MAX),
        Err(before) => {
            let before = before.duration();
            0i64.saturating_sub_unsigned(
                before.as_secs().saturating_add((before.subsec_nanos() > 0).into()),
            )
        }
    }
}

pub(crate) fn system_time(seconds: i64) -> SystemTime {
    // The least value has no positive counterpart, which trips code that negates it.
    let distance = Duration::from_secs(seconds.max(-i64::MAX).unsigned_abs());
    let time = if seconds < 0 {
        UNIX_EPOCH.checked_sub(distance)
    } else {
        UNIX_EPOCH.checked_add(distance)
    };
    time.unwrap_or(UNIX_EPOCH)
}

/// `2026-01-31T09:00:00Z`, or the bare number for a time outside the calendar.
pub fn format_utc(seconds: i64) -> String {
    match time::UtcDateTime::from_unix_timestamp(seconds) {
        Ok(time) => {
            format!("{}T{:02}:{:02}:{:02}Z", time.date(), time.hour(), time.minute(), time.second())
        }
        Err(_) => seconds.to_string(),
    }
}
