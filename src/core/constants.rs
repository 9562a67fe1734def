//! Physical constants, and the sizes of units.

pub(crate) const ZERO_CELSIUS: f64 = 273.15;
pub(crate) const PASCALS_PER_TORR: f64 = 101_325.0 / 760.0;
pub(crate) const PASCALS_PER_PSI: f64 = 0.453_592_37 * 9.806_65 / (0.0254 * 0.0254);
/// J/(mol·K), as both notes round it.
pub(crate) const GAS_CONSTANT: f64 = 8.3145;
