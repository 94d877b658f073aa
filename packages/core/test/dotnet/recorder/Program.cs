// The twin of ../replay.ts, on System.Transactions. Reads programs as JSON and prints a trace for each.
using System.Text.Json;
using System.Transactions;

foreach (var program in JsonSerializer.Deserialize<Step[]>(Console.In.ReadToEnd(), JsonSerializerOptions.Web))
    Console.WriteLine(new Run(program.Early).Trace(program.Body));

record Step(string Op, Step[] Body, string Option, bool Complete, bool Blocks, bool Early, string Vote, string Single, bool Recruits);

class Worker
{
    public readonly List<string> Log = [];
    public int Turns;
    public volatile bool Done;
    public volatile TaskCompletionSource Resume;
    public volatile Transaction Committing;

    public Task Gate()
    {
        Turns++;
        var resume = new TaskCompletionSource();
        Resume = resume;
        return resume.Task;
    }

    public void Failed(Exception error) => Log.Add("!" + error switch
    {
        TransactionAbortedException => "aborted",
        TransactionInDoubtException => "inDoubt",
        TransactionException => "state",
        InvalidOperationException => "invalid",
        ApplicationException => "thrown",
        _ => error.GetType().Name,
    });
}

class Participant(Step step, Action recruit) : ISinglePhaseNotification
{
    public string Heard = "";

    public void Prepare(PreparingEnlistment enlistment)
    {
        Heard += "P";
        if (step?.Recruits == true) recruit();
        if (step?.Vote == "readOnly") enlistment.Done();
        else if (step?.Vote == "rollback") enlistment.ForceRollback();
        else enlistment.Prepared();
    }

    public void SinglePhaseCommit(SinglePhaseEnlistment enlistment)
    {
        Heard += "S";
        if (step.Single == "commit") enlistment.Committed();
        else if (step.Single == "abort") enlistment.Aborted();
        else enlistment.InDoubt();
    }

    public void Commit(Enlistment enlistment) => Hear("C", enlistment);
    public void Rollback(Enlistment enlistment) => Hear("R", enlistment);
    public void InDoubt(Enlistment enlistment) => Hear("D", enlistment);

    void Hear(string what, Enlistment enlistment)
    {
        Heard += what;
        enlistment.Done();
    }
}

class Run(bool early)
{
    const TransactionScopeAsyncFlowOption Flow = TransactionScopeAsyncFlowOption.Enabled;
    readonly List<Worker> workers = [];
    readonly List<Participant> participants = [];
    readonly List<Transaction> transactions = [];

    public string Trace(Step[] body)
    {
        // A commit blocks its thread while it waits for a clone, so each turn gets a thread of its own.
        var turns = new List<(Thread Thread, Worker Worker)>();
        void Take(Worker worker, ThreadStart turn)
        {
            var thread = new Thread(turn);
            turns.Add((thread, worker));
            thread.Start();
            while (!turns.All(it => it.Thread.Join(0) || IsBlocked(it.Thread, it.Worker))) Thread.Yield();
            turns.RemoveAll(it => !it.Thread.IsAlive);
        }
        Take(new Worker(), () => Start(worker => Body(worker, body)));
        while (workers.Any(it => !it.Done))
        {
            var next = workers.Where(it => it.Resume != null).MinBy(it => it.Turns);
            var resume = next.Resume;
            next.Resume = null;
            Take(next, resume.SetResult);
        }
        return string.Join("|",
            string.Join(",", workers.Select(it => string.Join(" ", it.Log))),
            string.Join(",", participants.Select(it => it.Heard)),
            string.Join(",", transactions.Select(it => it.TransactionInformation.Status.ToString()[..2])));
    }

    static bool IsBlocked(Thread thread, Worker worker) =>
        thread.ThreadState.HasFlag(ThreadState.WaitSleepJoin) && !thread.Join(2) && thread.ThreadState.HasFlag(ThreadState.WaitSleepJoin)
        && worker.Committing?.TransactionInformation.Status == TransactionStatus.Active;

    void See(Worker worker)
    {
        var current = Transaction.Current;
        if (current != null && !transactions.Contains(current)) transactions.Add(current.Clone());
        worker.Log.Add(current == null ? "-" : transactions.IndexOf(current).ToString());
    }

    void Enlist(Transaction transaction, Step step)
    {
        var participant = new Participant(step, () => Enlist(transaction, null));
        var options = early ? EnlistmentOptions.EnlistDuringPrepareRequired : EnlistmentOptions.None;
        if (string.IsNullOrEmpty(step?.Single)) transaction.EnlistVolatile((IEnlistmentNotification)participant, options);
        else transaction.EnlistVolatile(participant, options);
        participants.Add(participant);
    }

    Worker Start(Func<Worker, Task> work)
    {
        var worker = new Worker();
        workers.Add(worker);
        async Task Guarded()
        {
            try { await work(worker); }
            catch (Exception error) { worker.Failed(error); }
            worker.Done = true;
        }
        _ = Guarded();
        return worker;
    }

    async Task InScope(Worker worker, Func<TransactionScope> create, Step[] body, bool complete)
    {
        try
        {
            using var scope = create();
            try { await Body(worker, body); }
            finally { await worker.Gate(); }
            worker.Committing = Transaction.Current?.Clone();
            if (complete) scope.Complete();
        }
        finally { await worker.Gate(); }
    }

    async Task Body(Worker worker, Step[] body)
    {
        var children = new List<Worker>();
        try
        {
            See(worker);
            foreach (var step in body)
            {
                var current = Transaction.Current;
                switch (step.Op)
                {
                    case "yield": await worker.Gate(); break;
                    case "throw": throw new ApplicationException();
                    case "scope": await InScope(worker, () => new(Enum.Parse<TransactionScopeOption>(step.Option), Flow), step.Body, step.Complete); break;
                    case "try":
                        try { await Body(worker, step.Body); }
                        catch (Exception error) { worker.Failed(error); }
                        break;
                    case "spawn": children.Add(Start(child => Body(child, step.Body))); break;
                    case "committable": await Committable(worker, step); break;
                    case "enlist" when current != null: Enlist(current.Clone(), step); break;
                    case "clone" when current != null: Background(current, step); break;
                    case "rollback": current?.Rollback(); break;
                }
                See(worker);
                await worker.Gate();
            }
        }
        finally
        {
            do await worker.Gate();
            while (children.Any(child => !child.Done));
        }
    }

    async Task Committable(Worker worker, Step step)
    {
        var transaction = new CommittableTransaction();
        try
        {
            await InScope(worker, () => new(transaction, Flow), step.Body, true);
            if (step.Complete) transaction.Commit();
        }
        finally
        {
            transaction.Dispose();
            await worker.Gate();
        }
    }

    void Background(Transaction transaction, Step step)
    {
        var clone = transaction.DependentClone(step.Blocks ? DependentCloneOption.BlockCommitUntilComplete : DependentCloneOption.RollbackIfNotComplete);
        Start(async worker =>
        {
            var completed = false;
            try
            {
                await InScope(worker, () => new(clone, Flow), step.Body, true);
                if (completed = step.Complete) clone.Complete();
            }
            finally { if (!completed) clone.Rollback(); }
        });
    }
}
