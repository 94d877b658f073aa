import { useSqlServer } from '../../mssql/test/fixture';
import { sandboxContract } from './contract';

const db = useSqlServer();
sandboxContract(Object.assign(db, { seen: () => db.stored(db.pool) }));
