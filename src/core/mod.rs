//! Units and equations for water vapour, hydrogen peroxide and sulfuric acid.
//!
//! Nothing here reads a clock, a file or a socket. Every quantity is checked when it is made, so
//! no function returns NaN, panics or clamps an input. `docs/equations.md` gives each equation's
//! source, its range and where it departs from print.
//!
//! ```
//! use peroxd::core::{Ppm, Pressure, RelativeHumidity, Temperature, Vapor};
//!
//! let air = Temperature::from_celsius(20.0)?;
//! let total = Pressure::STANDARD;
//! let water = RelativeHumidity::from_percent(42.0)?.partial_pressure(air)?;
//! let peroxide = Ppm::new(500.0)?.partial_pressure(total);
//! let vapor = Vapor::new(air, total, water, peroxide)?;
//!
//! assert!((vapor.relative_saturation().percent() - 92.34).abs() < 0.01);
//! let dew = vapor.dew_point().expect("moist air has a dew point");
//! assert!((dew.temperature().celsius() - 19.33).abs() < 0.01);
//! # Ok::<(), peroxd::core::Error>(())
//! ```

mod acid;
mod acid_table;
mod activity;
mod constants;
mod error;
mod gas;
mod humid;
mod plan;
mod quantity;
mod solution;
mod solve;
mod species;
pub(crate) mod unit;
mod vapor;
mod water;

pub use acid::{Acid, AcidVapor};
pub use error::Error;
pub(crate) use error::{Range, brief};
pub use gas::Gas;
pub use humid::{HumidGas, WaterModel};
pub use plan::{Chamber, Injection};
pub use quantity::{
    Concentration, Ppm, Pressure, RelativeHumidity, RelativeSaturation, Temperature,
    TemperatureDifference,
};
pub use solution::Solution;
pub use species::Species;
pub use vapor::{MixtureDewPoint, Vapor};
pub use water::Formula;
