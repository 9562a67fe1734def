// Grafana's own type for a dashboard, as JSON spells it. A query's further keys are its data source's.
import type { Dashboard } from "@grafana/schema";

type Json<T> = T extends string ? `${T}`
  : T extends number ? number
  : T extends { refId: string } ? T & Record<string, unknown>
  : { [Key in keyof T]: Json<T[Key]> };

export type DashboardJson = Json<Dashboard>;
