CREATE TABLE booking (
    id serial PRIMARY KEY,
    code varchar(6) NOT NULL UNIQUE,
    passenger text,
    fare numeric(8, 2) DEFAULT 0 CHECK (fare >= 0.0),
    flown date,
    booked timestamptz DEFAULT now(),
    paid boolean NOT NULL DEFAULT false,
    seats integer[],
    extras jsonb
);
CREATE INDEX booking_flown ON booking (flown, passenger);
COMMENT ON TABLE booking IS 'One row for each ticket';
COMMENT ON COLUMN booking.fare IS 'In euros';
INSERT INTO booking (code, passenger, fare, flown, booked, paid, seats, extras) VALUES
    ('AAA111', 'Zoë', 120.50, '2024-01-15', '2024-01-02 08:30+00', true, '{1,2}', '{"bags": 1}'),
    ('BBB222', 'O''Neil', 80, '2024-02-03', '2024-01-20 17:05+00', false, '{}', '{"bags": 2}'),
    ('CCC333', NULL, NULL, NULL, NULL, false, NULL, NULL);
CREATE VIEW unpaid AS SELECT id, code FROM booking WHERE NOT paid;
CREATE SCHEMA crew;
CREATE TABLE crew."Duty Roster" (
    id bigint GENERATED ALWAYS AS IDENTITY,
    base character(3),
    "Starts" timestamp(0),
    rest interval,
    badge uuid,
    photo bytea,
    hours double precision,
    PRIMARY KEY (base, id)
);
INSERT INTO crew."Duty Roster" (base, "Starts", rest, badge, photo, hours) VALUES
    ('ZRH', '2024-03-01 06:00', '1 day 02:00', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '\x00ff', 7.5);
