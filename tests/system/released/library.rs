//! `peroxd::core`. The compiler does the checking: a lost or retyped item does not build.

use std::fmt::Debug;

use peroxd::core::*;

#[allow(clippy::type_complexity, reason = "each signature is spelt out")]
const _SIGNATURES: fn() = || {
    let _: fn(f64) -> Result<Temperature, Error> = Temperature::from_celsius;
    let _: fn(f64) -> Result<Temperature, Error> = Temperature::from_kelvin;
    let _: fn(f64) -> Result<Temperature, Error> = Temperature::from_fahrenheit;
    let _: fn(Temperature) -> f64 = Temperature::celsius;
    let _: fn(Temperature) -> f64 = Temperature::kelvin;
    let _: fn(Temperature) -> f64 = Temperature::fahrenheit;
    let _: fn(TemperatureDifference) -> f64 = TemperatureDifference::kelvin;
    let _: Pressure = Pressure::STANDARD;
    let _: Pressure = Pressure::ZERO;
    let _: fn(f64) -> Result<Pressure, Error> = Pressure::from_pascals;
    let _: fn(f64) -> Result<Pressure, Error> = Pressure::from_hectopascals;
    let _: fn(Pressure) -> f64 = Pressure::pascals;
    let _: fn(Pressure) -> f64 = Pressure::hectopascals;
    let _: fn(Pressure) -> f64 = Pressure::torr;
    let _: fn(Pressure) -> f64 = Pressure::psia;
    let _: fn(f64) -> Result<RelativeHumidity, Error> = RelativeHumidity::from_percent;
    let _: fn(RelativeHumidity) -> f64 = RelativeHumidity::percent;
    let _: fn(RelativeHumidity, Temperature) -> Result<Pressure, Error> =
        RelativeHumidity::partial_pressure;
    let _: RelativeSaturation = RelativeSaturation::MAX;
    let _: fn(f64) -> Result<RelativeSaturation, Error> = RelativeSaturation::from_percent;
    let _: fn(RelativeSaturation) -> f64 = RelativeSaturation::percent;
    let _: fn(f64) -> Result<Ppm, Error> = Ppm::new;
    let _: fn(Ppm) -> f64 = Ppm::get;
    let _: fn(Ppm, Pressure) -> Pressure = Ppm::partial_pressure;
    let _: fn(f64) -> Result<Concentration, Error> = Concentration::from_grams_per_cubic_meter;
    let _: fn(Concentration) -> f64 = Concentration::grams_per_cubic_meter;
    let _: fn(Concentration) -> f64 = Concentration::milligrams_per_cubic_meter;
    let _: fn(Concentration, Species, Temperature) -> Pressure = Concentration::partial_pressure;
    let _: fn(Species) -> f64 = Species::molar_mass;
    let _: Gas = Gas::AIR;
    let _: Gas = Gas::NITROGEN;
    let _: fn(f64) -> Result<Gas, Error> = Gas::from_molar_mass;
    let _: fn(&[(Gas, f64)]) -> Result<Gas, Error> = Gas::mixture;
    let _: fn(Gas) -> f64 = Gas::molar_mass;
    let _: fn(MixtureDewPoint) -> Temperature = MixtureDewPoint::temperature;
    let _: fn(MixtureDewPoint) -> Solution = MixtureDewPoint::condensate;
    let _: fn(Temperature, Pressure, Pressure, Pressure) -> Result<Vapor, Error> = Vapor::new;
    let _: fn(Temperature, Pressure, Pressure, RelativeSaturation) -> Result<Vapor, Error> =
        Vapor::from_peroxide_and_saturation;
    let _: fn(Temperature, Pressure, Pressure, RelativeSaturation) -> Result<Vapor, Error> =
        Vapor::from_water_and_saturation;
    let _: fn(Temperature, Pressure, Pressure, Temperature) -> Result<Vapor, Error> =
        Vapor::from_peroxide_and_dew_point;
    let _: fn(Temperature, Pressure, Pressure, Temperature) -> Result<Vapor, Error> =
        Vapor::from_water_and_dew_point;
    let _: fn(Temperature, Pressure, RelativeSaturation, Temperature) -> Result<Vapor, Error> =
        Vapor::from_saturation_and_dew_point;
    let _: fn(&Vapor) -> Temperature = Vapor::temperature;
    let _: fn(&Vapor) -> Pressure = Vapor::pressure;
    let _: fn(&Vapor, Species) -> Pressure = Vapor::partial_pressure;
    let _: fn(&Vapor, Species) -> Pressure = Vapor::saturation_pressure;
    let _: fn(&Vapor) -> Pressure = Vapor::mixture_saturation_pressure;
    let _: fn(&Vapor, Species) -> Ppm = Vapor::ppm;
    let _: fn(&Vapor, Species, Gas) -> Ppm = Vapor::ppm_by_mass;
    let _: fn(&Vapor, Species) -> Concentration = Vapor::concentration;
    let _: fn(&Vapor) -> RelativeHumidity = Vapor::relative_humidity;
    let _: fn(&Vapor) -> RelativeSaturation = Vapor::relative_saturation;
    let _: fn(&Vapor, Temperature) -> Result<RelativeSaturation, Error> =
        Vapor::relative_saturation_at;
    let _: fn(&Vapor) -> Option<MixtureDewPoint> = Vapor::dew_point;
    let _: fn(&Vapor) -> Option<Ppm> = Vapor::max_peroxide;
    let _: fn(Formula, Gas) -> WaterModel = WaterModel::new;
    let _: fn(WaterModel, Temperature, Pressure) -> Result<Pressure, Error> =
        WaterModel::over_water;
    let _: fn(WaterModel, Temperature, Pressure) -> Result<Pressure, Error> = WaterModel::over_ice;
    let _: fn(WaterModel, Temperature, Pressure) -> Result<Pressure, Error> =
        WaterModel::at_dew_point;
    let _: fn(WaterModel, Temperature, Pressure) -> Result<Pressure, Error> =
        WaterModel::at_frost_point;
    let _: fn(WaterModel, Temperature, Temperature, Pressure) -> Result<Pressure, Error> =
        WaterModel::at_wet_bulb;
    let _: fn(WaterModel, Pressure, Pressure) -> Result<HumidGas, Error> = HumidGas::new;
    let _: fn(HumidGas, Pressure) -> Result<HumidGas, Error> = HumidGas::at_pressure;
    let _: fn(HumidGas) -> Pressure = HumidGas::partial_pressure;
    let _: fn(HumidGas, Temperature) -> Result<RelativeHumidity, Error> =
        HumidGas::relative_humidity;
    let _: fn(HumidGas, Temperature) -> Result<RelativeHumidity, Error> =
        HumidGas::relative_humidity_over_ice;
    let _: fn(HumidGas, Temperature) -> Result<RelativeSaturation, Error> =
        HumidGas::relative_saturation;
    let _: fn(HumidGas) -> Option<Temperature> = HumidGas::dew_point;
    let _: fn(HumidGas) -> Option<Temperature> = HumidGas::frost_point;
    let _: fn(HumidGas, Temperature) -> Result<Concentration, Error> = HumidGas::concentration;
    let _: fn(HumidGas) -> Option<f64> = HumidGas::mixing_ratio;
    let _: fn(HumidGas, Temperature) -> Option<f64> = HumidGas::enthalpy;
    let _: fn(HumidGas) -> Ppm = HumidGas::ppm;
    let _: fn(HumidGas) -> Ppm = HumidGas::ppm_by_mass;
    let _: fn(HumidGas) -> Option<Ppm> = HumidGas::ppm_dry;
    let _: fn(HumidGas) -> Option<Ppm> = HumidGas::ppm_by_mass_dry;
    let _: fn(HumidGas, Temperature) -> Option<Temperature> = HumidGas::wet_bulb;
    let _: fn(f64) -> Result<Solution, Error> = Solution::from_mass_percent;
    let _: fn(f64) -> Result<Solution, Error> = Solution::from_mole_fraction;
    let _: fn(f64) -> Result<Solution, Error> = Solution::from_molality;
    let _: fn(f64, Temperature) -> Result<Solution, Error> = Solution::from_molarity;
    let _: fn(f64, Temperature) -> Result<Solution, Error> = Solution::from_grams_per_liter;
    let _: fn(f64, Temperature) -> Result<Solution, Error> = Solution::from_volume_strength;
    let _: fn(Solution) -> f64 = Solution::mass_percent;
    let _: fn(Solution) -> f64 = Solution::mole_fraction;
    let _: fn(Solution) -> Option<f64> = Solution::molality;
    let _: fn(Solution, Temperature) -> Result<f64, Error> = Solution::density;
    let _: fn(Solution, Temperature) -> Result<f64, Error> = Solution::grams_per_liter;
    let _: fn(Solution, Temperature) -> Result<f64, Error> = Solution::molarity;
    let _: fn(Solution, Temperature) -> Result<f64, Error> = Solution::volume_strength;
    let _: fn(Solution, Species, Temperature) -> Result<Pressure, Error> = Solution::vapor_pressure;
    let _: fn(Solution, Pressure) -> Result<Temperature, Error> = Solution::boiling_point;
    let _: fn(f64) -> Result<Acid, Error> = Acid::from_mass_percent;
    let _: fn(RelativeHumidity, Temperature) -> Result<Acid, Error> = Acid::for_humidity;
    let _: fn(Acid) -> f64 = Acid::mass_percent;
    let _: fn(Acid, Temperature) -> Result<AcidVapor<Pressure>, Error> = Acid::vapor_pressures;
    let _: fn(Acid, Temperature) -> Result<RelativeHumidity, Error> = Acid::relative_humidity;
    let _: fn(Acid, Temperature) -> Option<AcidVapor<f64>> = Acid::uncertainty;
    let _: fn(&Injection) -> f64 = Injection::grams;
    let _: fn(&Injection) -> &Vapor = Injection::vapor;
    let _: fn(f64, Vapor) -> Result<Chamber, Error> = Chamber::new;
    let _: fn(Chamber, Temperature) -> Result<Chamber, Error> = Chamber::with_surface;
    let _: fn(&Chamber, Solution, RelativeSaturation) -> Result<Injection, Error> = Chamber::fill;
    let _: fn(Temperature, Temperature) -> TemperatureDifference = std::ops::Sub::sub;
    let _: fn(AcidVapor<f64>) -> [f64; 3] =
        |vapor| [vapor.water, vapor.sulfuric_acid, vapor.sulfur_trioxide];
    let _: fn() -> std::process::ExitCode = peroxd::main;
};

const _TRAITS: () = {
    const fn plain<T: Debug + Copy + PartialEq + Send + Sync + 'static>() {}
    const fn ordered<T: Debug + Copy + PartialOrd + Send + Sync + 'static>() {}
    const fn exact<T: Debug + Copy + Eq + Send + Sync + 'static>() {}
    const fn defaulted<T: Default>() {}
    const fn error<T: std::error::Error>() {}
    ordered::<Temperature>();
    ordered::<TemperatureDifference>();
    ordered::<Pressure>();
    ordered::<RelativeHumidity>();
    ordered::<RelativeSaturation>();
    ordered::<Ppm>();
    ordered::<Concentration>();
    ordered::<Solution>();
    ordered::<Acid>();
    plain::<Gas>();
    plain::<Vapor>();
    plain::<MixtureDewPoint>();
    plain::<WaterModel>();
    plain::<HumidGas>();
    plain::<AcidVapor<Pressure>>();
    plain::<Chamber>();
    plain::<Injection>();
    plain::<Error>();
    exact::<Species>();
    exact::<Formula>();
    defaulted::<Formula>();
    defaulted::<WaterModel>();
    error::<Error>();
};

const _CONSTANTS: ([Species; 2], [Formula; 3], f64) = (
    [Species::Water, Species::Peroxide],
    [Formula::Sonntag, Formula::SonntagIdeal, Formula::Magnus],
    Species::Water.molar_mass(),
);

#[test]
fn an_error_can_be_taken_apart() {
    let _: [fn(&'static str) -> Error; 2] = [Error::Inconsistent, Error::NotUnique];
    let Err(Error::OutOfRange { quantity, value, min, max, unit, .. }) = Ppm::new(-1.0) else {
        panic!("a negative ppm is out of range");
    };
    let parts: (&'static str, [f64; 3], &'static str) = (quantity, [value, min, max], unit);
    assert_eq!(parts, ("concentration", [-1.0, 0.0, 1e6], "ppm"));
}
