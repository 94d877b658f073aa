import { afterComplete, afterScope, beforeComplete, insideRun } from './actions';

export default function Page() {
  return Object.entries({ afterScope, insideRun, beforeComplete, afterComplete }).map(([id, action]) => (
    <form key={id} id={id} action={action} />
  ));
}
