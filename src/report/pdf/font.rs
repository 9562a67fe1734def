//! The font that is embedded in the PDF: which characters it can show, how wide they are, and where
//! a line of text breaks.

use krilla::text::{Font, GlyphId, KrillaGlyph};
use ttf_parser::Face;

use crate::report::escape::escape_unprintable;

pub struct Typeface {
    face: Face<'static>,
    pub font: Font,
}

impl Typeface {
    pub fn new(data: &'static [u8]) -> Option<Self> {
        Some(Self { face: Face::parse(data, 0).ok()?, font: Font::new(data.into(), 0)? })
    }

    /// Replaces the characters that this font cannot show with their codes. That includes
    /// right-to-left scripts, which would read wrongly because the text is not shaped.
    pub fn escape_unprintable(&self, text: &str) -> String {
        escape_unprintable(text, |character| {
            let is_unfit = matches!(character, '\u{590}'..='\u{8ff}' | '\u{200c}' | '\u{200d}' | '\u{e000}'..='\u{f8ff}' | '\u{fb1d}'..='\u{feff}');
            !is_unfit && self.face.glyph_index(character).is_some_and(|glyph| glyph.0 != 0)
        })
    }

    /// Returns the character's glyph id, and its width in ems.
    fn glyph(&self, character: char) -> (u16, f32) {
        let glyph = self.face.glyph_index(character).unwrap_or_default();
        let advance = self.face.glyph_hor_advance(glyph).unwrap_or(0);
        (glyph.0, f32::from(advance) / f32::from(self.face.units_per_em()))
    }

    /// The width of the character, in ems.
    fn advance(&self, character: char) -> f32 {
        let (_, advance) = self.glyph(character);
        advance
    }

    pub fn width(&self, text: &str, size: f32) -> f32 {
        size * text.chars().map(|character| self.advance(character)).sum::<f32>()
    }

    pub fn glyphs(&self, text: &str) -> Vec<KrillaGlyph> {
        let glyph = |(start, character): (usize, char)| {
            let (id, advance) = self.glyph(character);
            KrillaGlyph::new(
                GlyphId::new(id.into()),
                advance,
                0.0,
                0.0,
                0.0,
                start..start + character.len_utf8(),
                None,
            )
        };
        text.char_indices().map(glyph).collect()
    }

    /// Breaks the text into lines no wider than `room`. It breaks at a space if it can, and
    /// otherwise within a word. It returns at least one line.
    pub fn wrap(&self, text: &str, size: f32, room: f32) -> Vec<String> {
        let text = self.escape_unprintable(text);
        let mut lines = Vec::new();
        let mut rest = text.trim();
        loop {
            let mut width = 0.0;
            let overflow = rest.char_indices().find(|&(start, character)| {
                width += size * self.advance(character);
                start > 0 && width > room + 0.01
            });
            let Some((full, next)) = overflow else {
                lines.push(rest.into());
                return lines;
            };
            let code = rest[..full].rfind('[').filter(|&start| start > 0 && full - start < 10);
            let end =
                if next == ' ' { full } else { rest[..full].rfind(' ').or(code).unwrap_or(full) };
            lines.push(rest[..end].into());
            rest = rest[end..].trim_start();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wrapping_loses_nothing_and_what_the_font_lacks_is_its_code() {
        let face = Typeface::new(dejavu::sans::regular()).unwrap();
        assert_eq!(face.escape_unprintable("H₂O₂ 批 \u{202e}ü"), "H₂O₂ [U+6279] [U+202E]ü");
        let text = format!("six trays {} of vials", "x".repeat(200));
        for room in [1.0, 40.0, 300.0] {
            let lines = face.wrap(&text, 10.0, room);
            assert_eq!(lines.concat().replace(' ', ""), text.replace(' ', ""));
            assert!(
                lines.iter().all(|line| line.len() == 1 || face.width(line, 10.0) <= room + 0.1)
            );
        }
    }
}
