//! Escaping for HTML and XML.

/// Text for an element or an attribute.
pub fn markup(text: &str) -> String {
    let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;")];
    let plain = text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    entities.into_iter().fold(plain, |text, (special, entity)| text.replace(special, entity))
}
