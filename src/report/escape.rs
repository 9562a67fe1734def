//! Makes text safe to show in a report. Notes and labels come from people, and may have characters
//! that are invisible or that reorder the text around them.

/// Replaces a character with its code, such as `[U+202E]`, if it cannot be drawn or could hide or
/// reorder others. Tabs and line breaks become spaces.
pub fn escape_unprintable(text: &str, can_draw: impl Fn(char) -> bool) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        let is_unseen = character.is_control()
            || matches!(character, '\u{ad}' | '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}' | '\u{fff9}'..='\u{fffb}' | '\u{fffe}' | '\u{ffff}');
        match character {
            '\t' | '\n' | '\r' => shown.push(' '),
            _ if is_unseen || !can_draw(character) => {
                shown += &format!("[U+{:04X}]", u32::from(character))
            }
            _ => shown.push(character),
        }
    }
    shown
}
