//! Lays out a document's elements on A4 pages, as lists of drawing commands. It wraps text, sizes
//! the columns of tables, breaks pages and adds the footers.
//!
//! Lengths are in points, and positions are measured from the top left of the page.

use super::font::Typeface;
use crate::report::document::{Document, Element, Text, Tone};
use crate::report::picture::{Colour, Picture, Shape};

pub const PAGE_WIDTH: f32 = 595.3;
pub const PAGE_HEIGHT: f32 = 841.9;
const MARGIN: f32 = 42.0;
const WIDTH: f32 = PAGE_WIDTH - 2.0 * MARGIN;
const BOTTOM: f32 = PAGE_HEIGHT - 56.0;
const BODY_SIZE: f32 = 8.5;
/// The height of a line, as a multiple of the font's size.
const LEADING: f32 = 1.35;
/// The space between two columns of a table.
const GUTTER: f32 = 8.0;
const RULE_COLOUR: Colour = (0xd0, 0xd4, 0xd8);

pub enum DrawCommand<'a> {
    /// `at` is the left end of the text's baseline.
    Text {
        text: String,
        at: (f32, f32),
        size: f32,
        face: &'a Typeface,
    },
    Polyline {
        points: Vec<(f32, f32)>,
        width: f32,
    },
    Polygon(Vec<(f32, f32)>),
}

pub type Page<'a> = Vec<(DrawCommand<'a>, Colour)>;

pub struct Paginator<'a> {
    regular: &'a Typeface,
    bold: &'a Typeface,
    pages: Vec<Page<'a>>,
    /// Where the top of the next line goes on the last page.
    y: f32,
}

fn colour(tone: Tone) -> Colour {
    match tone {
        Tone::Soft => (0x59, 0x61, 0x6a),
        Tone::Bad => (0xc0, 0x1c, 0x1c),
        Tone::Doubt => (0x9a, 0x5c, 0x00),
        Tone::Plain | Tone::Strong | Tone::Hash => (0x22, 0x27, 0x2b),
    }
}

impl<'a> Paginator<'a> {
    pub fn lay_out(
        document: &Document,
        regular: &'a Typeface,
        bold: &'a Typeface,
    ) -> Vec<Page<'a>> {
        let mut paginator = Self { regular, bold, pages: vec![Vec::new()], y: MARGIN };
        paginator.paragraph(&Tone::Strong.text(&document.title), 15.0, 0.0);
        for (index, element) in document.elements.iter().enumerate() {
            paginator.element(element, &document.elements[index + 1..]);
        }
        let count = paginator.pages.len();
        let size = 7.0;
        for (index, page) in paginator.pages.iter_mut().enumerate() {
            let number = format!("Page {} of {count}", index + 1);
            let right = MARGIN + WIDTH - regular.width(&number, size);
            let lines = regular.wrap(&document.footer, size, WIDTH - 80.0).into_iter().zip(0u8..);
            for (text, x, line) in
                lines.map(|(text, line)| (text, MARGIN, line)).chain([(number, right, 0)])
            {
                let at = (x, BOTTOM + 22.0 + f32::from(line) * size * LEADING);
                page.push((
                    DrawCommand::Text { text, at, size, face: regular },
                    colour(Tone::Soft),
                ));
            }
        }
        paginator.pages
    }

    fn element(&mut self, element: &Element, following: &[Element]) {
        self.y += 5.0;
        match element {
            Element::Heading(text) | Element::Subheading(text) => {
                let first = following.iter().find(|it| !matches!(it, Element::Subheading(_)));
                let below = if let Some(Element::Picture(it)) = first {
                    WIDTH * it.height as f32 / it.width as f32
                } else {
                    35.0
                };
                self.y += 6.0;
                // A heading must stay on the page of what follows it, which may start with a
                // subheading.
                let (size, own) =
                    if matches!(element, Element::Heading(_)) { (11.0, 70.0) } else { (9.0, 30.0) };
                self.make_room(below + own);
                self.paragraph(&Tone::Strong.text(text), size, 0.0);
            }
            Element::Verdict(line, reasons) => {
                let top = self.y;
                let page = self.pages.len();
                self.y += 6.0;
                self.paragraph(line, 11.5, 8.0);
                for reason in reasons {
                    self.paragraph(&Tone::Plain.text(reason), BODY_SIZE, 8.0);
                }
                self.y += 6.0;
                let top = if page == self.pages.len() { top } else { MARGIN };
                let right = MARGIN + WIDTH;
                let points = vec![
                    (MARGIN, top),
                    (right, top),
                    (right, self.y),
                    (MARGIN, self.y),
                    (MARGIN, top),
                ];
                self.put(DrawCommand::Polyline { points, width: 1.5 }, colour(line.tone));
            }
            // A hash is shrunk to fit on one line, so that it can be copied.
            Element::Paragraph(text) if text.tone == Tone::Hash => self.paragraph(
                text,
                BODY_SIZE.min(WIDTH / self.regular.width(&text.text, 1.0)),
                0.0,
            ),
            Element::Paragraph(text) => self.paragraph(text, BODY_SIZE, 0.0),
            Element::Facts(facts) => {
                for (label, value) in facts {
                    self.row(
                        &[Tone::Soft.text(label), value.clone()],
                        &[0.26 * WIDTH, 0.74 * WIDTH],
                    );
                }
            }
            Element::Table(headings, rows) => self.table(headings, rows),
            Element::Picture(picture) => self.picture(picture),
            Element::SignatureLines(captions) => {
                self.make_room(50.0);
                for (caption, column) in captions.iter().zip([0.0, 1.0, 2.0]) {
                    let x = MARGIN + column * WIDTH / 3.0;
                    let y = self.y + 34.0;
                    self.put(
                        DrawCommand::Polyline {
                            points: vec![(x, y), (x + WIDTH / 3.0 - 16.0, y)],
                            width: 0.6,
                        },
                        colour(Tone::Soft),
                    );
                    self.write(caption.to_string(), (x, y + 2.0), BODY_SIZE, Tone::Soft);
                }
                self.y += 50.0;
            }
        }
    }

    fn face(&self, tone: Tone) -> &'a Typeface {
        if matches!(tone, Tone::Strong | Tone::Bad | Tone::Doubt) {
            self.bold
        } else {
            self.regular
        }
    }

    fn put(&mut self, command: DrawCommand<'a>, colour: Colour) {
        if let Some(page) = self.pages.last_mut() {
            page.push((command, colour));
        }
    }

    fn write(&mut self, text: String, (x, top): (f32, f32), size: f32, tone: Tone) {
        self.put(
            DrawCommand::Text { text, at: (x, top + size), size, face: self.face(tone) },
            colour(tone),
        );
    }

    /// Starts a new page unless `height` fits on this one, and returns whether it did.
    fn make_room(&mut self, height: f32) -> bool {
        let is_full = self.y + height > BOTTOM && self.y > MARGIN;
        if is_full {
            self.pages.push(Vec::new());
            self.y = MARGIN;
        }
        is_full
    }

    fn paragraph(&mut self, Text { text, tone }: &Text, size: f32, indent: f32) {
        for line in self.face(*tone).wrap(text, size, WIDTH - 2.0 * indent) {
            self.make_room(size * LEADING);
            self.write(line, (MARGIN + indent, self.y), size, *tone);
            self.y += size * LEADING;
        }
    }

    fn wrap_cells(&self, cells: &[Text], widths: &[f32]) -> Vec<Vec<String>> {
        let wrap = |(cell, width): (&Text, &f32)| {
            self.face(cell.tone).wrap(&cell.text, BODY_SIZE, width - GUTTER)
        };
        cells.iter().zip(widths).map(wrap).collect()
    }

    /// Returns the height of a row that must fit on one page. A row of more than 12 lines may be
    /// split between pages.
    fn unsplit_height(&self, cells: &[Text], widths: &[f32]) -> f32 {
        let lines = self.wrap_cells(cells, widths).iter().map(Vec::len).max().unwrap_or(0);
        lines.min(12) as f32 * BODY_SIZE * LEADING + 4.0
    }

    fn row(&mut self, cells: &[Text], widths: &[f32]) {
        self.make_room(self.unsplit_height(cells, widths));
        let mut columns = self.wrap_cells(cells, widths);
        let step = BODY_SIZE * LEADING;
        // The text is drawn cell by cell, so that text copied from the PDF is in reading order.
        while let most @ 1.. = columns.iter().map(Vec::len).max().unwrap_or(0) {
            self.make_room(step);
            let count = most.min(((BOTTOM - self.y) / step).max(1.0) as usize);
            let mut x = MARGIN;
            for ((lines, cell), width) in columns.iter_mut().zip(cells).zip(widths) {
                for (index, text) in lines.drain(..count.min(lines.len())).enumerate() {
                    self.write(text, (x, self.y + index as f32 * step), BODY_SIZE, cell.tone);
                }
                x += width;
            }
            self.y += count as f32 * step;
        }
        let points = vec![(MARGIN, self.y + 2.0), (MARGIN + WIDTH, self.y + 2.0)];
        self.put(DrawCommand::Polyline { points, width: 0.4 }, RULE_COLOUR);
        self.y += 4.0;
    }

    fn table(&mut self, headings: &[&str], rows: &[Vec<Text>]) {
        let headings: Vec<_> = headings.iter().map(|heading| Tone::Soft.text(heading)).collect();
        let mut widths = vec![0.0; headings.len()];
        for (cell, column) in
            rows.iter().chain([&headings]).flat_map(|row| row.iter().zip(0..headings.len()))
        {
            let face = self.face(cell.tone);
            widths[column] = f32::max(
                widths[column],
                face.width(&face.escape_unprintable(&cell.text), BODY_SIZE) + GUTTER + 0.1,
            );
        }
        distribute_widths(&mut widths);
        self.row(&headings, &widths);
        for row in rows {
            if self.make_room(self.unsplit_height(row, &widths)) {
                self.row(&headings, &widths);
            }
            self.row(row, &widths);
        }
    }

    fn picture(&mut self, picture: &Picture) {
        let scale = WIDTH / picture.width as f32;
        self.make_room(scale * picture.height as f32);
        let top = self.y;
        let place = |&(x, y): &(i32, i32)| (MARGIN + scale * x as f32, top + scale * y as f32);
        for (shape, colour) in &picture.shapes {
            let command = match shape {
                Shape::Polyline { points, width } => DrawCommand::Polyline {
                    points: points.iter().map(place).collect(),
                    width: scale * *width as f32,
                },
                Shape::Polygon(points) => DrawCommand::Polygon(points.iter().map(place).collect()),
                Shape::Label { text, x, y, size, left_share } => {
                    let text = self.regular.escape_unprintable(text);
                    let size = size * scale * 0.92;
                    let (x, y) = place(&(*x, *y));
                    DrawCommand::Text {
                        at: (x - left_share * self.regular.width(&text, size), y),
                        text,
                        size,
                        face: self.regular,
                    }
                }
            };
            self.put(command, *colour);
        }
        self.y += scale * picture.height as f32;
    }
}

/// Makes the widths fill the page. Narrow columns get what they want, and the wide ones share the rest.
fn distribute_widths(widths: &mut [f32]) {
    let mut narrow_first: Vec<&mut f32> = widths.iter_mut().collect();
    narrow_first.sort_by(|a, b| a.total_cmp(b));
    let mut room = WIDTH;
    let count = narrow_first.len();
    for (index, width) in narrow_first.into_iter().enumerate() {
        *width = width.min(room / (count - index) as f32);
        room -= *width;
    }
    for width in widths {
        *width += room / count as f32;
    }
}
