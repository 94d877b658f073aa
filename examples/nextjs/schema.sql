CREATE TABLE accounts (name text PRIMARY KEY, balance int NOT NULL CHECK (balance >= 0));
CREATE TABLE entries (id serial PRIMARY KEY, account text NOT NULL REFERENCES accounts, amount int NOT NULL, note text NOT NULL);
INSERT INTO accounts VALUES ('checking', 100), ('savings', 0);
