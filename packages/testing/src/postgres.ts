// What a COMMIT checks and releasing a savepoint does not.

/** By name rather than ALL, which would also take in constraints that are made later. */
export const CHECK_DEFERRED = `DO $$
  DECLARE every text; deferred text;
  BEGIN
    SELECT string_agg(name, ','), string_agg(name, ',') FILTER (WHERE condeferred) INTO every, deferred
      FROM pg_constraint c, format('%s.%I', connamespace::regnamespace, conname) name
      WHERE condeferrable AND has_schema_privilege(connamespace, 'USAGE') AND NOT pg_is_other_temp_schema(connamespace)
        AND NOT EXISTS (SELECT FROM pg_constraint
          WHERE conname = c.conname AND connamespace = c.connamespace AND NOT condeferrable);
    IF every IS NOT NULL THEN EXECUTE 'SET CONSTRAINTS ' || every || ' IMMEDIATE'; END IF;
    IF deferred IS NOT NULL THEN EXECUTE 'SET CONSTRAINTS ' || deferred || ' DEFERRED'; END IF;
  END $$`;
